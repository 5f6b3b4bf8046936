from lowgear_agent.cli import main

main(prog_name="lowgear-agent")
