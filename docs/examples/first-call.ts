import { Swirls } from '@swirls/sdk/client'

const apiUrl = process.env.SWIRLS_API_URL ?? 'http://localhost:8693/api'
const swirls = new Swirls({ apiUrl, apiKey: async () => process.env.USER_JWT ?? '' })
console.log(await swirls.client.projects.listProjects({}))
