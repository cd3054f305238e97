"""The manual as a site: it builds cleanly, is whole, and needs no network."""

import json
from html.parser import HTMLParser
from urllib.parse import unquote, urlsplit

from tests.processes import python
from tests.public import public_names


class Page(HTMLParser):
    """What one HTML file defines, links to and loads."""

    def __init__(self, file):
        super().__init__()
        self.ids = set()
        self.links = []
        self.loads = []
        self.html = file.read_text(encoding="utf-8")
        self.feed(self.html)

    def handle_starttag(self, tag, attributes):
        attributes = dict(attributes)
        self.ids.add(attributes.get("id"))
        if tag == "a" and "href" in attributes:
            self.links.append(attributes["href"])
        elif "href" in attributes or "src" in attributes:
            self.loads.append(attributes.get("href") or attributes["src"])


def check_links(file, pages):
    for link in pages[file].links + pages[file].loads:
        address = urlsplit(link)
        if address.netloc:
            assert link not in pages[file].loads, f"{file.name} needs the network"
            continue
        target = (file.parent / unquote(address.path)).resolve() if address.path else file
        assert target.exists(), f"{file.name} links to {link}"
        if address.fragment:
            assert unquote(address.fragment) in pages[target].ids, f"{file.name} links to {link}"


def test_the_site(tmp_path):
    """One test, since each worker would build the site for itself."""
    site = tmp_path.resolve()
    built = python("-m", "mkdocs", "build", "--strict", "--site-dir", site)
    assert built.returncode == 0, built.stderr

    # The page for a wrong address has links from the server's root.
    pages = {file: Page(file) for file in site.rglob("*.html") if file.name != "404.html"}
    for file, page in pages.items():
        check_links(file, pages)
        assert 'class="arithmatex"' not in page.html, f"{file.name} has a formula that is not typeset"
    assert "<mfrac>" in pages[site / "method.html"].html

    documented = {str(name).rpartition(".")[2] for file in site.glob("api/*.html") for name in pages[file].ids}
    assert {name.rpartition(".")[2] for name in public_names()} <= documented

    index = json.loads((site / "search/search_index.json").read_text(encoding="utf-8"))
    assert "api/optim.html#fogda_torch.FOGDAVI" in [entry["location"] for entry in index["docs"]]
