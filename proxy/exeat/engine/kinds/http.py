"""Any HTTP call: its query and body are the tool's arguments, and the response is its result."""

from exeat.engine.door import Intent, JudgeAsked, Rest, ToolUse
from exeat.engine.kinds.base import Kind, with_arguments
from exeat.engine.kinds.git import offer_whole_files
from exeat.engine.responses import Response
from exeat.engine.tools import judge_tool
from exeat.http_messages import HttpRequest, is_upgrade
from exeat.redact.places import Counterpart


class Http(Kind):
    _is_put_off = False

    async def read(self, request: HttpRequest) -> Intent:
        use, is_write = ToolUse(self.call.tool), request.method not in ("GET", "HEAD", "OPTIONS")
        path = request.target.partition("?")[0]
        other = Counterpart(request.destination.host, str(request.destination), path, is_write=is_write)
        # A WebSocket's arguments are its messages, which are judged as they come.
        self._is_put_off = is_upgrade(request) and "?" not in request.target
        return Intent(use if self._is_put_off else await with_arguments(self.call, use, request), other=other)

    async def reply(self, response: Response, judge: JudgeAsked) -> Rest:
        if self._is_put_off:  # The server opened no socket, so it was a plain request after all.
            judge_tool(self.call, await with_arguments(self.call, ToolUse(self.call.tool), self.head))
        return await offer_whole_files(self.call, self.head, response) or await response.pass_on()
