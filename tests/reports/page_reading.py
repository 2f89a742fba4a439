"""Read a page back as a tree, and a drawn line back as points."""

from html.parser import HTMLParser
from xml.etree.ElementTree import TreeBuilder

import numpy as np

_VOID = {"meta", "link", "br"}


class _Parser(HTMLParser):
    def __init__(self):
        super().__init__()
        self.tree = TreeBuilder()

    def handle_starttag(self, tag, attributes):
        self.tree.start(tag, dict(attributes))
        if tag in _VOID:
            self.tree.end(tag)

    def handle_endtag(self, tag):
        assert self.tree.end(tag).tag == tag

    def handle_data(self, data):
        self.tree.data(data)


def parse(markup):
    parser = _Parser()
    parser.feed(str(markup))
    return parser.tree.close()


def read_page(path):
    return parse(path.read_text(encoding="utf-8"))


def by_id(page, name):
    return page.find(f".//*[@id='{name}']")


def with_class(node, name):
    return [child for child in node.iter() if name in child.get("class", "").split()]


def words(node):
    return " ".join("".join(node.itertext()).replace("\N{MINUS SIGN}", "-").split())


def table(node):
    return [[words(cell) for cell in row] for row in node.iter("tr")]


def strokes(path):
    """The (points, 2) of each unbroken piece of a curve."""
    pieces = path.get("d").split("M")[1:]
    return [np.array(p.replace("l", " ").split(), float).reshape(-1, 2).cumsum(0) for p in pieces]
