from lowgear.cli.main import main

main(prog_name="lowgear")
