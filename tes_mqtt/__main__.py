from tes_mqtt.cli.main import main

main()
