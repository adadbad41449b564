from trajecta.pipeline.cli import main

main()
