from rto.cli.main import main

main()
