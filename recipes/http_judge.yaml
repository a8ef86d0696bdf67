# accelerate launch scripts/tune_adapter.py --config recipes/http_judge.yaml --judge.base_url URL --judge.model NAME
#
# Lets a model on an OpenAI-compatible server pick the more cheerful reply. Needs the http extra.
# If the server wants a key, put it into OPENAI_API_KEY. docs/judges.md shows how to start a local server.
model: openai-community/gpt2
data: {path: demo/openings.txt, held_out: 64}
judge:
  kind: http
  base_url: http://127.0.0.1:8000/v1
  model: SmolLM2-135M-Instruct
  criterion: The better reply is the more cheerful one.
  concurrency: 4
generation: {max_new_tokens: 32, temperature: 0.7}
budget: {judge_calls: 512}  # Two calls for each pair, one in each order.
output_dir: runs/http_judge
