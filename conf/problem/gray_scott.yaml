# Three seeds that grow into rings and bend where they meet.
defaults: [pde, _self_]
equation: >-
  u_t = 2e-5*laplace(u) - u*v**2 + feed*(1 - u);
  v_t = 1e-5*laplace(v) + u*v**2 - (feed + kill)*v
parameters: { feed: 0.035, kill: 0.06 }
initial_condition:
  u: 1 - 0.6*exp(-300*(x - 0.3)**2 - 150*(y - 0.35)**2) - 0.6*exp(-150*(x - 0.7)**2 - 300*(y - 0.45)**2) - 0.6*exp(-250*(x - 0.45)**2 - 250*(y - 0.75)**2)
  v: 0.3*exp(-300*(x - 0.3)**2 - 150*(y - 0.35)**2) + 0.3*exp(-150*(x - 0.7)**2 - 300*(y - 0.45)**2) + 0.3*exp(-250*(x - 0.45)**2 - 250*(y - 0.75)**2)

axes: 2
shape: [256, 256]
bounds: [0, 1]
file_periodic: ${.periodic}
time: { end: 1000, interval: 20, dt: 4, train: [0, 500], validation: [500, 640], test: [640, 1000] }

defaults_for:
  all: { I: 16, q: 28, dt: 4 }
