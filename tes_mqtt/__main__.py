from tes_mqtt.cli.entry import main

main()
