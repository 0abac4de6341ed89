import sys

from stemcore.cli import main

sys.exit(main())
