// Grades a run of http-cache-tests by the suite's own rules. Usage: node THIS SUITE RESULTS
import { readFileSync } from 'node:fs'

const [suite, file] = process.argv.slice(2)
const groups = (await import(`${suite}/tests/index.mjs`)).default
const results = JSON.parse(readFileSync(file, 'utf8'))
const tests = new Map(groups.flatMap(group => group.tests).map(test => [test.id, test]))
const blockers = id => (tests.get(id)?.depends_on ?? []).filter(other => !passes(other))
const passes = id => results[id] === true && blockers(id).length === 0

const grades = { required: {}, optimal: {} }
for (const { id, kind = 'required', browser_only: isForBrowsers } of tests.values()) {
  if (kind in grades && !isForBrowsers) {
    grades[kind][id] = passes(id) ? '' : results[id]?.[1] ?? `needs ${blockers(id)}`
  }
}
console.log(JSON.stringify(grades))
