# Two machines with four GPUs each. Not yet run. Start this on both, with RANK as 0 on the first and 1 on the second:
#
#   accelerate launch --config_file launchers/machines.yaml --machine_rank RANK --main_process_ip FIRST_MACHINE \
#       scripts/tune_adapter.py --config recipes/hub.yaml
#
# Each machine needs the recipe, the data and the models. Only the first writes the run folder.
compute_environment: LOCAL_MACHINE
distributed_type: MULTI_GPU
num_processes: 8
num_machines: 2
main_process_port: 29500
rdzv_backend: static
same_network: true
gpu_ids: all
mixed_precision: bf16
