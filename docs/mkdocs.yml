# From the top of the repository: mkdocs build --strict -f docs/mkdocs.yml
site_name: geopg_cvx
docs_dir: site  # the style sheet alone: site/pages.py adds the pages, under their paths in the repository
site_dir: ../.site
exclude_docs: |
  /*.py
  __pycache__/
hooks: [site/pages.py, site/formulas.py]
watch: [., ../README.md, ../examples, ../geopg_cvx]
use_directory_urls: false  # so that the site also opens from files

nav:
  - Home: README.md
  - Using it:
      - docs/models.md
      - docs/atoms.md
      - docs/options.md
      - docs/accuracy.md
      - docs/large-data.md
      - docs/libraries.md
      - docs/adding-an-atom.md
  - Learning:
      - docs/method.md
      - Lesson: examples/lesson.ipynb
      - docs/paper.md
      - Examples: examples
  - Reference:
      - docs/reference.md
      - docs/performance.md
      - docs/architecture.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # no web fonts
  features: [content.code.copy, navigation.sections, navigation.footer, toc.integrate]
extra_css: [style.css]

markdown_extensions:
  - toc: {permalink: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}  # it finds the formulas, and site/formulas.py converts them

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [..]
          options:
            docstring_style: numpy
            docstring_section_style: list
            heading_level: 3
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            filters: ["!^_"]
