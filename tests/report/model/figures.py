"""Read the figures of a page."""

import base64
from xml.etree import ElementTree


def texts(page, title):
    """All the text in the first figure of that title."""
    source = page.locator("figure", has_text=title).first.locator("img").get_attribute("src")
    svg = ElementTree.fromstring(base64.b64decode(source.partition(",")[2]))
    return [text.text for text in svg.iterfind(".//{*}text")]
