# Two processes on one machine's processor, with one thread each:
#
#   ACCELERATE_USE_CPU=true accelerate launch --config_file launchers/cpu.yaml scripts/tune_adapter.py --config recipes/demo.yaml
#
# MULTI_GPU is no mistake: it is what starts several processes without MPI. The variable keeps them on the CPU.
compute_environment: LOCAL_MACHINE
distributed_type: MULTI_GPU
num_processes: 2
num_machines: 1
main_process_ip: 127.0.0.1
mixed_precision: "no"
