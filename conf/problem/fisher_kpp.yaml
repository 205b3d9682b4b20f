# Two colonies that grow and spread while a flow winds them up.
defaults: [pde, _self_]
equation: u_t = -(1 + 0.5*cos(y))*u_x - 0.5*sin(x)*u_y + nu*laplace(u) + growth*u*(1 - u)
parameters: { nu: 0.005, growth: 0.3 }
initial_condition: exp(-2*x**2 - 2*y**2) + 0.5*exp(-2*(x - pi/2)**2 - 2*(y + pi/2)**2)

axes: 2
shape: [256, 256]
bounds: [-3.141592653589793, 3.141592653589793]
file_periodic: ${.periodic}
time: { end: 10, interval: 0.2, integrator: rk4, train: [0, 5], validation: [5, 6.4], test: [6.4, 10] }

defaults_for:
  all: { I: 8, q: 30, integrator: rk4 }
  lopod: { q: 12 }
