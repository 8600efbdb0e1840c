import sys

from prada_fast.cli import main

sys.exit(main())
