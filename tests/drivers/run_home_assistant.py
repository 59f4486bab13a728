"""Runs the real Home Assistant for a test. This file is run by Home Assistant's own Python.

    python run_home_assistant.py FOLDER BROKER_PORT HTTP_PORT

Each line of standard input is a JSON list of service calls. The answer is a line with all states.
"""

import asyncio
import json
import logging
import socket
import sys
from pathlib import Path

from homeassistant import bootstrap, config, core, loader
from homeassistant.components import network
from homeassistant.setup import async_setup_component


async def main(folder, broker_port, http_port):
    # Neither a front end nor analytics, and no look-up of a route to the outside.
    bootstrap.DEFAULT_INTEGRATIONS.clear()
    network.PUBLIC_TARGET_IP = network.MDNS_TARGET_IP = network.util.MDNS_TARGET_IP = "127.0.0.1"
    hass = core.HomeAssistant(folder)
    loader.async_setup(hass)
    hass.config.skip_pip = True
    http = {"server_host": "127.0.0.1", "server_port": http_port}
    await bootstrap.async_from_config_dict({"http": http}, hass)
    await hass.async_start()

    flows = hass.config_entries.flow
    flow = await flows.async_init("mqtt", context={"source": "user"})
    await flows.async_configure(flow["flow_id"], {"broker": "127.0.0.1", "port": broker_port})
    await hass.async_block_till_done()
    configuration = config.load_yaml_config_file(str(Path(folder, "configuration.yaml")))
    for key in configuration:
        assert await async_setup_component(hass, key.split()[0], configuration), key
        await hass.async_block_till_done()

    while line := await asyncio.to_thread(sys.stdin.readline):
        for service, data in json.loads(line):
            await hass.services.async_call(*service.split("."), data, blocking=True)
        states = {
            each.entity_id: {"state": each.state, **each.attributes} for each in hass.states.async_all()
        }
        print(json.dumps(states, default=str), flush=True)
    await hass.async_stop()


if [name for _, name in socket.if_nameindex()] != ["lo"]:
    sys.exit("Home Assistant is run only where there is nothing but loopback; use .ci/with-home-assistant")
logging.basicConfig(level=logging.WARNING)
asyncio.run(main(sys.argv[1], int(sys.argv[2]), int(sys.argv[3])))
