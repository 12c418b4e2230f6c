"""Wait for a hole, pause on it, and carry on: python examples/drive_a_daemon.py [ENDPOINT]"""

import sys
import time

from fpws_services import Daemon

GOAL = 1e-6

with Daemon(sys.argv[1] if len(sys.argv) > 1 else None) as daemon:
    while (contrast := daemon.status()["contrast"]) is None or contrast > GOAL:
        time.sleep(0.5)

    status = daemon.pause()  # returns once the mirrors are at the best hole known
    print(f"{status['state']} at a contrast of {status['contrast']:.2e}")
    for mirror in daemon.snapshot()["mirrors"]:
        print(f"{mirror['name']}: {1e9 * mirror['surface_m'].std():.1f} nm rms")

    # The bench is yours here: take a picture with another camera, say.

    print(daemon.resume()["state"])
