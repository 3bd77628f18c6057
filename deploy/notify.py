"""Have Prefect send a message when a result's inputs have gone stale.

Make a notification block in Prefect's UI (Slack, Teams, e-mail, a webhook). Then, with PREFECT_API_URL set:

    python notify.py slack-webhook/NAME
"""

import sys

from prefect import get_client
from prefect.automations import Automation
from prefect.events.actions import SendNotification
from prefect.events.schemas.automations import EventTrigger

kind, _, name = sys.argv[1].partition("/")
with get_client(sync_client=True) as client:
    block = client.read_block_document_by_name(name, kind)

Automation(
    name="stacfuse: stale inputs",
    trigger=EventTrigger(expect={"stacfuse.inputs.stale"}),
    actions=[
        SendNotification(
            block_document_id=block.id,
            subject="The inputs of {{ event.resource.name }} are stale",
            body="{{ event.payload.message }}",
        )
    ],
).create()
