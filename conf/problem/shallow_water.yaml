# A mound of water that collapses in a basin, and whose waves steepen and reflect. h is the height above rest.
defaults: [pde, _self_]
equation: >-
  h_t = -dx((depth + h)*u) - dy((depth + h)*v);
  u_t = -u*u_x - v*u_y - g*h_x + nu*laplace(u);
  v_t = -u*v_x - v*v_y - g*h_y + nu*laplace(v)
parameters: { depth: 1.0, g: 1.0, nu: 0.002 }
initial_condition: { h: "0.3*exp(-40*(x - 0.8)**2 - 40*(y - 1.1)**2)", u: 0, v: 0 }
sides: { u: { x: value }, v: { y: value } } # Nothing flows through a wall, and the water slips along it.

axes: 2
shape: [128, 128]
bounds: [0, 2]
periodic: false
file_periodic: ${.periodic}
time: { end: 3, interval: 0.05, integrator: rk4, train: [0, 1.5], validation: [1.5, 1.8], test: [1.8, 3] }

defaults_for:
  all: { I: 8, q: 24, integrator: rk4 }
