"""`python -m jaxfactor` is the `jaxfactor` command."""

from jaxfactor._command.main import main

raise SystemExit(main())
