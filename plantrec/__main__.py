from plantrec.cli._app import main

main()
