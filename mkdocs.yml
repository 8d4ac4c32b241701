site_name: lvjax
site_description: Lotka–Volterra competition and other population models, on JAX
use_directory_urls: false
exclude_docs: "*.py*"
hooks: [docs/hooks.py]
extra_css: [site.css]
watch: [README.md, CONTRIBUTING.md, lvjax]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # its fonts would come from another host
  icon:
    logo: material/chart-bell-curve-cumulative
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette:
    primary: teal

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 2
      # Anchors as a Git host makes them, so that the same links work there.
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }

plugins:
  - search:
      separator: '[\s\-–,:.()`/]+'
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_attribute_values: false
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_source: false
            docstring_section_style: list
            docstring_options: { returns_multiple_items: false }

# docs/hooks.py makes index.md and contributing.md from the root, and api/ from api.md.
nav:
  - Home: index.md
  - Guides:
      - Two competitors: guides/two-competitors.md
      - A model of your own: guides/own-model.md
      - A microbial community: guides/microbiome.md
      - Niches and patterns: guides/niches-and-patterns.md
      - Inside your own JAX code: guides/jax.md
      - Coming from other tools: other-tools.md
      - Pitfalls: pitfalls.md
      - Glossary: glossary.md
  - Models and their analysis:
      - models.md
      - equations.md
      - verbs.md
      - derivatives.md
      - analysis.md
      - thresholds.md
      - cycles.md
      - Many species: communities.md
      - closed-and-signed.md
  - Niches and space:
      - assembly.md
      - fields.md
      - habitats.md
      - waves.md
  - Data:
      - tables.md
      - fitting.md
      - microbes.md
      - bayes.md
  - Running it:
      - scenarios.md
      - explorer.md
      - sweeps.md
      - devices.md
      - results.md
      - performance.md
      - compiling.md
  - API reference:
      - All names: api.md
      - api/models.md
      - api/running.md
      - api/analysis.md
      - api/data-and-the-explorer.md
      - api/measures-and-estimates.md
      - api/plots.md
      - api/results.md
  - Reproduced results:
      - experiments.md
      - niche-study.md
      - nonlocal-study.md
  - The project:
      - architecture.md
      - contributing.md
      - credits.md
