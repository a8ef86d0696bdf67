"""accelerate launch scripts/ablate.py --config recipes/ablations/quick.yaml

The same program as `rlhfcomp ablate`. Pass --help for every key.
"""

import sys

from rlhfcomp.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["ablate", *sys.argv[1:]]))
