import { pageTest } from "./browser.js";
import { CONFIG, walk } from "./main-path.js";

pageTest("the main path works", CONFIG, walk);
