# The site of the manual, for Zensical. Build it with `make docs`, which first copies the pages to docs_dir.
site_name: mortorch
site_description: Differentiable mortality forecasting on PyTorch, Lightning and Hydra
docs_dir: build/manual
site_dir: site

nav:
  - Home: index.md
  - Tutorials:
      - From your network to a paper: tutorials/network.md
      - A basis for annuities: tutorials/annuity.md
      - A region or a portfolio: tutorials/portfolio.md
  - Guides:
      - Train:
          - guides/running.md
          - guides/modules.md
          - guides/training.md
          - guides/generative.md
          - guides/parametric.md
          - guides/panels.md
          - guides/plain_pytorch.md
          - guides/gradients.md
      - Sweep:
          - guides/scaling.md
          - guides/devices.md
      - Compare:
          - guides/comparing.md
          - guides/suites.md
          - guides/explaining.md
      - Publish:
          - guides/report.md
          - guides/reproducing.md
      - Data:
          - guides/data.md
          - guides/reading.md
      - Forecasts for actuaries:
          - guides/choosing.md
          - guides/checks.md
          - guides/tables.md
          - guides/valuation.md
          - guides/transforms.md
          - guides/capital.md
          - guides/updating.md
          - guides/shocks.md
      - The project:
          - guides/upgrading.md
          - guides/contributing.md
  - Explanations:
      - explanations/auto.md
      - explanations/intervals.md
      - explanations/calibration.md
      - explanations/conversions.md
      - explanations/kernels.md
      - explanations/architecture.md
  - Reference:
      - reference/glossary.md
      - Models and scores:
          - reference/models.md
          - reference/baselines.md
          - reference/demographic_models.md
          - reference/checkpoints.md
          - reference/scores.md
      - Evidence:
          - reference/results.md
          - reference/papers.md
          - reference/benchmarks.md
          - reference/sources.md
      - Python:
          - reference/api.md
          - reference/api/mortorch.md
          - reference/api/models.md
          - reference/api/training.md
          - reference/api/evaluation.md
          - reference/api/data.md
          - reference/api/dynamics.md
          - reference/api/procedures.md
          - reference/api/forecast.md
          - reference/api/actuarial.md
          - reference/api/report.md

theme:
  font: false # web fonts need a network
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.tabs, search.highlight, toc.follow]
extra_css: [builder/style.css]
extra:
  # build.py writes this file. Without "iframe-worker" in its name, the offline plugin loads a script from the web.
  polyfills: [assets/javascripts/in-place-of-iframe-worker.js]

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } } # the anchors of GitHub

plugins:
  - search
  - offline
  - autorefs: { link_titles: false } # they would repeat the link, over several lines
  - mkdocstrings:
      enable_inventory: false
      handlers:
        python:
          paths: [.]
          options:
            extensions: [dataclasses, docs/builder/signatures.py]
            allow_inspection: false
            docstring_options: { returns_multiple_items: false }
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            line_length: 80
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            signature_crossrefs: true
