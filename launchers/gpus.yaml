# One process for each GPU of one machine, each with the whole model in bfloat16. Not yet run on GPUs.
#
#   accelerate launch --config_file launchers/gpus.yaml --num_processes 4 scripts/tune_adapter.py --config recipes/hub.yaml
compute_environment: LOCAL_MACHINE
distributed_type: MULTI_GPU
num_processes: 4
num_machines: 1
gpu_ids: all
mixed_precision: bf16
