from tes_mqtt.protocol.effects import Alarm, Publish, PublishEach, Refused


def published(effects):
    """The topics and payloads that a role sends. It must have refused nothing and raised no alarm."""
    sent = []
    for effect in effects:
        assert not isinstance(effect, Refused | Alarm), effect
        if isinstance(effect, Publish):
            sent.append(effect)
        elif isinstance(effect, PublishEach):
            sent += effect.messages
    return [(each.topic, each.payload) for each in sent]
