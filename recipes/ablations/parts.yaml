# accelerate launch scripts/ablate.py --config recipes/ablations/parts.yaml
#
# Each part of posterior-tr switched off in turn, and its batches made smaller.
functions: [ellipsoid-1, ellipsoid-1000]
dims: [16, 64]
budgets: [20000]
target: 1.0e-4
methods:
  - {method: posterior-tr, label: batches of 16}
  - {method: posterior-tr, label: batches of 1, options: {batch_size: 1}}
  - {method: posterior-tr, label: no curvature, options: {curvature: false}}
  - {method: posterior-tr, label: random cuts, options: {chosen_cuts: false}}
  - {method: posterior-tr, label: no whitening, options: {whitening: false}}
output_dir: runs/ablations/parts
