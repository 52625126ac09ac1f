"""The corpus's recorded exchanges, and the usage in one by each provider's documented arithmetic."""

import json

from botocore.eventstream import EventStreamBuffer


def recorded_rows(corpus):
    return [json.loads(line) for line in (corpus / "llm-traffic.jsonl").read_text().splitlines()]


def stated_tokens(row):
    if "response_base64" in row:
        frames = EventStreamBuffer()
        frames.add_data(row["body"])
        documents = [json.loads(frame.payload) for frame in frames]
    elif row["streamed"]:
        documents = [json.loads(line[6:]) for line in row["response"].split("\n") if line.startswith("data: {")]
    else:
        documents = [json.loads(row["body"])]
    usage = {}
    for document in documents:
        holder = document.get("response") or document.get("message") or document
        usage |= holder.get("usage") or holder.get("usageMetadata") or {}
    if not usage:
        return None
    steps = [usage, *(step for step in usage.get("iterations") or () if step["type"] == "compaction")]
    names = {
        "openai-chat": ("prompt_tokens", "completion_tokens"),
        "openai-responses": ("input_tokens", "output_tokens"),
        "anthropic": ("input_tokens cache_read_input_tokens cache_creation_input_tokens", "output_tokens"),
        "gemini": ("promptTokenCount toolUsePromptTokenCount", "candidatesTokenCount thoughtsTokenCount"),
        "bedrock": ("inputTokens cacheReadInputTokens cacheWriteInputTokens", "outputTokens"),
    }[row["api"]]
    return tuple(sum(step.get(name) or 0 for step in steps for name in side.split()) for side in names)
