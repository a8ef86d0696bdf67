# accelerate launch scripts/ablate.py --config recipes/ablations/large.yaml
#
# Closing 99% of the gap at the sizes that adapters have.
functions: [ellipsoid-100]
dims: [128, 512]
budgets: [60000]
target: 0.01
methods:
  - {method: posterior-tr}
  - {method: one-plus-one-cma, grid: {radius: [1.0, 0.1]}}
output_dir: runs/ablations/large
