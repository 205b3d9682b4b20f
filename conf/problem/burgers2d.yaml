# Humps in a diagonal stream, which steepen into curved fronts.
defaults: [pde, _self_]
equation: >-
  u_t = -u*u_x - v*u_y + nu*laplace(u);
  v_t = -u*v_x - v*v_y + nu*laplace(v)
parameters: { nu: 0.01 }
initial_condition:
  u: 0.3 + exp(-2*(x + 1.5)**2 - 2*(y + 1)**2) - 0.7*exp(-3*(x - 1.5)**2 - 2*(y - 1)**2)
  v: 0.2 + 0.6*exp(-2*(x + 1.5)**2 - 2*(y + 1)**2) + 0.8*exp(-2*(x - 1)**2 - 3*(y + 1.5)**2)

axes: 2
shape: [256, 256]
bounds: [-3.141592653589793, 3.141592653589793]
file_periodic: ${.periodic}
time: { end: 3, interval: 0.05, integrator: rk4, train: [0, 1.5], validation: [1.5, 1.8], test: [1.8, 3] }

defaults_for:
  all: { I: 16, q: 16, integrator: rk4 }
