import { Swirls } from '@swirls/sdk/client'

const { SWIRLS_API_KEY: apiKey, SWIRLS_API_URL: apiUrl } = process.env
if (!apiKey || !apiUrl) throw new Error('Set SWIRLS_API_KEY and SWIRLS_API_URL')
console.log(await new Swirls({ apiKey, apiUrl }).client.projects.listProjects({}))
