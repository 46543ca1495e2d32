from jaxschro.cli import main

raise SystemExit(main())
