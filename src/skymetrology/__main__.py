from skymetrology.cli import main

main()
