"""accelerate launch scripts/tune_adapter.py --config recipes/demo.yaml

The same program as `rlhfcomp tune`. Pass --help for every key.
"""

import sys

from rlhfcomp.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["tune", *sys.argv[1:]]))
