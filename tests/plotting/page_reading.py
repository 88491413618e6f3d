"""Reading a page as its user sees it."""

import re

DIAMONDS = ".scatterlayer .point[style*='rgb(213, 94, 0)']"
DOTS = ".scatterlayer .point[style*='rgb(0, 114, 178)']"


def cells(page, table):
    script = "rows => rows.map(row => [...row.children].map(cell => cell.textContent))"
    return page.eval_on_selector_all(f"{table} tbody tr", script)


def card(page, which="#chosen"):
    return {name: value for name, _, value in cells(page, which)}


def every_row(page):
    while (more := page.locator("#designs > button")).is_visible():
        more.click()
    return cells(page, "#designs")


def boxes(page, selector):
    script = "all => all.map(each => each.getBoundingClientRect().toJSON())"
    return [box for box in page.eval_on_selector_all(selector, script) if box["width"]]


def centres(page, selector):
    return [(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2) for box in boxes(page, selector)]


def inside(box, frame):
    ends = (("left", "right"), ("top", "bottom"))
    return all(frame[low] - 1 <= box[low] and box[high] <= frame[high] + 1 for low, high in ends)


def in_sight(page, selector):
    size = page.viewport_size
    return inside(boxes(page, selector)[0], {"left": 0, "top": 0, "right": size["width"], "bottom": size["height"]})


def figures(text):
    return [float(word) for word in re.findall(r"(?<![\w.])\d+\.?\d*(?:e[-+]?\d+)?", text.replace(",", ""))]
