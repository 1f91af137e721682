"""`python -m csaga` is the csaga command."""

from csaga._cli import main

raise SystemExit(main())
