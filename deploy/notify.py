"""Have Prefect send a message when a result's inputs have gone stale.

Make a notification block in Prefect's UI (Slack, Teams, e-mail, a webhook). Then, with PREFECT_API_URL set:

    python notify.py slack-webhook/NAME

Running it again replaces the automation.
"""

import sys

from prefect import get_client
from prefect.automations import Automation
from prefect.events.actions import SendNotification
from prefect.events.schemas.automations import EventTrigger
from prefect.exceptions import ObjectNotFound
from prefect.settings import get_current_settings

NAME = "stacfuse: stale inputs"

if len(sys.argv) != 2 or "/" not in sys.argv[1] or not get_current_settings().api.url:
    sys.exit(__doc__)
kind, _, name = sys.argv[1].partition("/")
with get_client(sync_client=True) as client:
    if client.api_healthcheck() is not None:
        sys.exit("The Prefect API does not answer. Start it, or correct PREFECT_API_URL.")
    try:
        block = client.read_block_document_by_name(name, kind, include_secrets=False)
    except ObjectNotFound:
        sys.exit(f"Prefect has no block {kind}/{name}. 'prefect block ls' lists those that it has.")
    earlier = client.read_automations_by_name(NAME)
    Automation(
        name=NAME,
        trigger=EventTrigger(expect={"stacfuse.inputs.stale"}),
        actions=[
            SendNotification(
                block_document_id=block.id,
                subject="The inputs of {{ event.resource.name }} are stale",
                body="{{ event.payload.message }}",
            )
        ],
    ).create()
    for automation in earlier:
        client.delete_automation(automation.id)
