# Linear shallow water between four walls: a low mound collapses, and its waves reflect again and again.
defaults: [pde, _self_]
equation: "h_t = -depth*(u_x + v_y); u_t = -g*h_x; v_t = -g*h_y"
parameters: { depth: 1.0, g: 1.0 }
initial_condition: { h: "exp(-40*(x - 0.8)**2 - 40*(y - 1.1)**2)", u: 0, v: 0 }
sides: { u: { x: value }, v: { y: value } }
order: 2

axes: 2
shape: [256, 256]
bounds: [0, 2]
periodic: false
file_periodic: ${.periodic}
time: { end: 20, interval: 0.2, integrator: rk4, train: [0, 6], validation: [6, 8], test: [8, 20] }

defaults_for:
  all: { I: 8, q: 50, integrator: rk4 }
