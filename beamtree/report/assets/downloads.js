"use strict";
// The links get their address here, so that the file holds each figure once.
for (const link of document.querySelectorAll("a.download:not([href])")) {
  link.href = link.closest("figure").querySelector("img").src;
}
