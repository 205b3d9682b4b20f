# The paper's 2D case in a flow that no shift leaves the same.
defaults: [advection2d, _self_]
velocity: ["0.9*cos(x - y) + 0.1*sin(y)", "0.9*cos(x - y) + 0.1*cos(x)"]
