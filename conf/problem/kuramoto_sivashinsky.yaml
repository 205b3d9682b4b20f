# A smooth wave that breaks up into chaotic cells.
defaults: [pde, _self_]
equation: u_t = -u*u_x - u_xx - u_xxxx
initial_condition: cos(x/16)*(1 + sin(x/16))

shape: [512]
bounds: [0, 100.53096491487338]
file_periodic: true
time: { end: 60, interval: 0.25, dt: 0.05, train: [0, 30], validation: [30, 40], test: [40, 60] }

defaults_for:
  all: { I: 16, q: 10, dt: 0.05 }
  coarse: { coarsening: 4 }
