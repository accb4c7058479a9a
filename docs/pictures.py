"""Copy a report's first pictures to files: python docs/pictures.py report.html first.png second.png"""

import re
import sys
from base64 import b64decode
from pathlib import Path

if __name__ == "__main__":
    report, *names = map(Path, sys.argv[1:])
    pictures = re.findall(r'<img src="data:image/png;base64,([^"]+)"', report.read_text(encoding="utf-8"))
    for name, picture in zip(names, pictures[: len(names)], strict=True):
        name.write_bytes(b64decode(picture))
