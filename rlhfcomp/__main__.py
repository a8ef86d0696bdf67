import sys

from rlhfcomp.cli.main import main

sys.exit(main())
