"""Sphinx's settings for the manual. `make docs` builds it.

The source folder is the whole checkout, so a relative link works here as it does on a forge.
"""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

import dkiscale

project = "dkiscale"
release = dkiscale.__version__

root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "deploy/README.md", "docs/**.md"]
exclude_patterns = [".*", "build"]

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "docs.site.formulas",
    "docs.site.generated",
]
myst_enable_extensions = ["deflist", "dollarmath"]
myst_heading_anchors = 4
# Smart quotes would turn the two hyphens of an option into a dash.
smartquotes = False
highlight_language = "text"

default_role = "literal"
autodoc_typehints = "none"
napoleon_use_param = False

html_theme = "furo"
html_title = "dkiscale"
html_math_renderer = "mathml"
html_static_path = ["static"]
html_css_files = ["manual.css"]
html_extra_path = ["root"]
html_copy_source = False
html_show_copyright = False
html_use_index = False
# A hit's excerpt is fetched from its page, which a browser refuses for a site on the disk.
html_show_search_summary = False
