"""A double of an agent that speaks ACP, for what is too slow or too rare with a real one.

The first word of a prompt says what it does.
"""

import json
import os
import sys

prompts = []
settings = {}


def send(**message):
    print(json.dumps({"jsonrpc": "2.0", **message}), flush=True)


def tell(kind, /, **fields):
    send(method="session/update", params={"sessionId": "s", "update": {"sessionUpdate": kind, **fields}})


def say(text, kind="agent_message_chunk"):
    tell(kind, content={"type": "text", "text": text})


def receive():
    return json.loads(sys.stdin.readline() or sys.exit())


def call(method, **params):
    """Returns the response, or nothing if the turn is cancelled first."""
    send(id=f"{method} {len(prompts)}", method=method, params={"sessionId": "s", **params})
    message = receive()
    return message if "id" in message else None


def ask(kind):
    tool = {"toolCallId": "t", "title": "Touch it", "kind": kind, "rawInput": {"command": "touch it"}}
    say("Careful.", "agent_thought_chunk")
    tell("tool_call", **tool)
    options = [
        {"optionId": name, "name": name.title(), "kind": f"{name}_once"} for name in ("allow", "reject")
    ]
    if not (response := call("session/request_permission", toolCall=tool, options=options)):
        return "cancelled"
    chosen = response["result"]["outcome"]["optionId"]
    output = [{"type": "content", "content": {"type": "text", "text": os.environ.get("SECRET", "done")}}]
    tell(
        "tool_call_update",
        toolCallId="t",
        status="completed" if chosen == "allow" else "failed",
        content=output,
    )
    say(chosen)
    return "end_turn"


def turn(blocks):
    if blocks[0]["text"].startswith("<earlier_conversation>"):
        settings["recap"] = blocks.pop(0)["text"]
    prompts.append(blocks[0]["text"])
    match prompts[-1].split():
        case ["ask", *rest]:
            return ask("edit" if rest == ["edit"] else "execute")
        case ["report"]:
            say(json.dumps({"prompts": prompts[:-1], "files": blocks[1:], **settings}))
        case ["wait"]:
            say("waiting")
            while not os.path.exists("go"):
                os.system("sleep 0.05")
            say(", gone")
        case ["count"]:
            usage = {"inputTokens": 7, "outputTokens": 3, "totalTokens": 10}
            tell("agent_message_chunk", content={"type": "text", "text": "ten"}, _meta={"usage": usage})
        case ["crash"]:
            sys.exit("out of luck")
        case ["oddities"]:
            print("not JSON", flush=True)
            tell("unheard_of")
            tell("plan", entries=[{"content": "Look\0", "priority": "high", "status": "in_progress"}])
            diff = {"type": "diff", "path": os.path.abspath("note"), "oldText": "a\n", "newText": "b\n"}
            with open("note", "w") as file:
                file.write("b\n")
            tell("tool_call", toolCallId="e", title="Edit", kind="edit", status="completed", content=[diff])
            tell("tool_call", toolCallId="r", title="Read", status="completed", rawOutput="x" * (2 << 20))
            for piece in ("\ud83d", "\ude00", str(call("fs/read_text_file", path="/")["error"]["code"])):
                say(piece)
            for letter in os.environ["SECRET"]:
                say(letter)
    return "end_turn"


while True:
    message = receive()
    params = message.get("params", {})
    match message.get("method"):
        case "initialize":
            result = {"protocolVersion": 1, "agentCapabilities": {"promptCapabilities": {"image": True}}}
        case "session/new":
            result = {"sessionId": "s"}
        case "session/set_mode" if params["modeId"] != "absent":
            settings["mode"] = params["modeId"]
            result = {}
        case "session/prompt":
            result = {"stopReason": turn(params["prompt"])}
        case method:
            if method and "id" in message:
                send(id=message["id"], error={"code": -32601, "message": "Method not found"})
            continue
    send(id=message["id"], result=result)
