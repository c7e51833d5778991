from jaxcc.cli import main

raise SystemExit(main())
