app_name: torchrom
header: ""
footer: ""
template: |
  torchrom builds, runs and scores space-local reduced-order models.

  Usage: torchrom [-m] [KEY=VALUE ...]

  Examples:
    torchrom rom=lopod I=8
    torchrom problem=advection1d rom=lpod q=auto tol=0.001 integrator=gauss4
    torchrom -m rom=lpod,lopod I=4,8,16 q=10,20 dt=0.025,0.05
    torchrom problem=snapshots data.path=flow.npy data.axes=txy
    torchrom task=train closure=stencil problem=advection1d rom=lpod
    torchrom task=predict model=FOLDER initial_condition=u0.npy times=[1,2] output=u.nc

  Groups (choose with GROUP=OPTION):
  $APP_CONFIG_GROUPS
  Main keys:
    task       simulate, project (bases and projection errors only), train (a closure),
               learn (an equation and its model, from snapshots alone) or predict (run a saved model)
    projection galerkin, or flow_map for a faster and more accurate model of fixed interval
    I          subdomains per axis: a number, a list or auto
    q          modes per subdomain: a number, or auto for the fewest that reach tol
    dt         the time step, or auto
    data.path  snapshots from a file instead of the solver
    device, dtype, seed

  "torchrom --cfg job" lists every key with its value, also after other settings.
  "torchrom-reproduce" runs the paper's studies, and "torchrom-benchmark" the timings.
