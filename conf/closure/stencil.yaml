_target_: torchrom.StencilClosure
radius: ${oc.select:problem.training.radius,1}
features: ${oc.select:problem.training.features,0}
rate: 1.0
constrained: true
