# accelerate launch scripts/tune_adapter.py --config recipes/demo.yaml
#
# Makes GPT-2 look on the bright side, as judged by a sentiment classifier. Both come from the hub. Needs no GPU.
model: openai-community/gpt2
data: {path: demo/openings.txt, held_out: 128}
judge: {kind: reward_model, model: distilbert/distilbert-base-uncased-finetuned-sst-2-english}
budget: {judge_calls: 256}
output_dir: runs/demo
