from cbfgen.cli.main import main

main()
