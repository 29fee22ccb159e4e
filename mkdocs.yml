site_name: jaxcara
use_directory_urls: false
hooks: [docs/build.py]
exclude_docs: |
  *.py
  __pycache__/
validation: {anchors: warn, omitted_files: warn}
theme: {name: readthedocs, highlightjs: false, navigation_depth: 2}
extra_css: [style.css]
markdown_extensions:
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ['!^_']
            extensions: ['docs/build.py:Docstrings']
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            docstring_options: {warnings: false}
nav:
  - Start: index.md
  - The ideas: ideas.md
  - Guides:
      - Is an adaptive design worth it?: guides/adaptive-or-not.md
      - I have a new criterion: guides/new-criterion.md
      - A multi-arm trial with interim looks: guides/multi-arm.md
      - Adjust for baseline values, and adapt to them: guides/baseline-covariates.md
      - Learn a design: guides/learned-design.md
      - A response model of your own: guides/own-model.md
  - Reference:
      - How to choose: choosing.md
      - The study file: study-file.md
      - The analysis: analysis.md
      - Continuous covariates: continuous.md
      - Interim looks: looks.md
      - Estimates after adaptation: estimates.md
      - Time to an event: survival.md
      - Ordinal scales, counts and doses: models.md
      - Exact results and searches: searching.md
      - Priors and power curves: priors.md
      - Learned designs: learning.md
      - Commands: commands.md
      - Patient tables: tables.md
      - Python: python.md
      - API reference: reference.md
  - Background:
      - Methods: methods.md
      - Validation: validation.md
      - Where we differ from the papers: differences.md
      - Speed and scale: speed.md
      - Upgrading: upgrading.md
      - For a maintainer: maintaining.md
