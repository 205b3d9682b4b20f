_target_: torchrom.ConvClosure
radius: ${oc.select:problem.training.radius,1}
width: 32
features: ${oc.select:problem.training.features,0}
rate: 1.0
constrained: true
