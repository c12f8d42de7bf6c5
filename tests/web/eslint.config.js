// Paths are relative to the repository's root, where scripts/lint-web.sh runs ESLint.

import js from "@eslint/js";
import globals from "globals";

export default [
  { ignores: ["target/", "src/frontend/console/preact/"] },
  js.configs.recommended,
  { rules: { eqeqeq: "error", "no-shadow": "error", "no-var": "error", "prefer-const": "error" } },
  { files: ["tests/**/*.js"], languageOptions: { globals: globals.node } },
  {
    files: ["src/**/*.js"],
    languageOptions: { globals: globals.browser },
    rules: {
      "no-restricted-syntax": [
        "error",
        { selector: "Identifier[name='dangerouslySetInnerHTML']", message: "Clients choose the names on this page." },
      ],
      "no-restricted-properties": [
        "error",
        ...["innerHTML", "outerHTML", "insertAdjacentHTML"].map((property) => ({
          property,
          message: "Clients choose the names on this page. Set textContent.",
        })),
      ],
    },
  },
];
