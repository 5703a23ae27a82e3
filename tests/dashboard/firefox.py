"""Drives Debian's Firefox by Marionette, its built-in protocol. Playwright's own Firefox is a patched one.

A `Firefox` is one tab, with those few methods of Playwright's `Page` that the shared tests use.
"""

import json
import os
import shutil
import signal
import socket
import subprocess
from contextlib import ExitStack, contextmanager

from loadtests.harness.cluster import wait_for

FIREFOX = shutil.which("firefox-esr")
PREFERENCES = {
    "marionette.port": 0,
    # It is to speak to the test's nodes alone.
    "network.dns.disabled": True,
    "network.trr.mode": 5,
    "network.proxy.type": 0,
    "network.captive-portal-service.enabled": False,
    "network.connectivity-service.enabled": False,
    "dom.push.connection.enabled": False,
    "browser.newtabpage.enabled": False,
    "browser.startup.page": 0,
    "dom.ipc.processPrelaunch.enabled": False,
    "fission.autostart": False,
}


class Refused(Exception):
    pass


class Firefox:
    def __init__(self, stream):
        self._stream = stream
        self._receive()
        self._call("NewSession", unhandledPromptBehavior="accept", timeouts={"implicit": 60_000})
        self._call("SetWindowRect", width=1280, height=900)

    def goto(self, url):
        self._call("Navigate", url=url)

    def evaluate(self, function, argument=None):
        return self._call("ExecuteScript", script=f"return ({function})(arguments[0])", args=[argument])

    def click(self, selector):
        self._call("ElementClick", id=self._find(selector))

    def fill(self, selector, text):
        self._call("ElementClear", id=(element := self._find(selector)))
        self._call("ElementSendKeys", id=element, text=text)

    def _find(self, selector):
        (element,) = self._call("FindElement", using="css selector", value=selector).values()
        return element

    def _call(self, command, **arguments):
        message = json.dumps([0, 1, f"WebDriver:{command}", arguments]).encode()
        self._stream.write(b"%d:%b" % (len(message), message))
        self._stream.flush()
        _, _, error, result = self._receive()
        if error:
            raise Refused(f"{command}: {error['error']}: {error['message']}")
        return result and result.get("value")

    def _receive(self):
        length = b""
        while (digit := self._stream.read(1)).isdigit():
            length += digit
        return json.loads(self._stream.read(int(length)))


@contextmanager
def running_firefox(profile):
    lines = [f"user_pref({json.dumps(name)}, {json.dumps(value)});" for name, value in PREFERENCES.items()]
    (profile / "user.js").write_text("\n".join(lines))
    command = [FIREFOX, "--headless", "--marionette", "--no-remote", "--profile", str(profile), "about:blank"]
    with ExitStack() as stack:
        log = stack.enter_context(open(profile / "log", "wb"))
        variables = os.environ | {"HOME": str(profile)}
        process = subprocess.Popen(command, stdout=log, stderr=log, env=variables, start_new_session=True)
        stack.callback(process.wait)
        stack.callback(os.killpg, process.pid, signal.SIGKILL)
        port = wait_for((profile / "MarionetteActivePort").read_text, "Firefox to listen", 120)
        connection = stack.enter_context(socket.create_connection(("127.0.0.1", int(port)), timeout=120))
        yield Firefox(stack.enter_context(connection.makefile("rwb")))
