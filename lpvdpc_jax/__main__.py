"""`python -m lpvdpc_jax` is the `lpvdpc` command."""

from lpvdpc_jax.cli.main import main

raise SystemExit(main())
