from tes_mqtt.transport.mqtt import Connection


def connected(network, endpoint, name, topics, received, **options):
    connection = Connection(network, endpoint, name, topics, received.extend, **options)
    connection.wait_until_connected()
    return connection
